"""The paper's studies. Each ends in a table and a figure."""
