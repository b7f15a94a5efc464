"""One update rule a file. In the equations, row i of each matrix is agent i, and M = I - W."""
