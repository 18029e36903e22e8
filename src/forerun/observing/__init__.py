"""Networks, operators, error models, simulation and quality control."""
