"""The way of a table's reports into a cycle, which ``real/table_network.py`` leads.

variable_rows    finds the rows that observe the model's own variables
variable_checks  checks those
operator_rows    prepares and checks the rows for a user's operator instead
instruments      names each row's instrument, and says whether it has a bias
listed_reports   hands a cycle's rows to its analysis
"""
