"""Each paper's experiment, repeated with ksteer."""
