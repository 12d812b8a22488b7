"""Files, formulas and DataFrames in; labelled results out."""
