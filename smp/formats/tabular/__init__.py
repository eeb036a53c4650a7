"""Tables in CSV files, workbooks and DataFrames: transitions, matrices and logs."""
