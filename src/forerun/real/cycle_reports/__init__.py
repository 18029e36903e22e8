"""The way of a table's reports into a cycle, which ``real/table_network.py`` leads.

variable_rows    finds the rows that observe the model's own variables
variable_checks  checks those
operator_rows    prepares and checks the rows for a user's operator instead
physical_limits  finds those of them whose values cannot be
spellings        gives a variable or an instrument one name
instruments      names each row's instrument, and says whether it has a bias
counts           counts each cycle's reports
listed_reports   hands a cycle's rows to its analysis
"""
