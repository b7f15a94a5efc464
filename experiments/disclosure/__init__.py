"""An audit that tries to read patients back from what a plan sends and publishes."""
