"""R's formulas and conditions. A plan comes from elsewhere, so they are parsed, and never run."""
