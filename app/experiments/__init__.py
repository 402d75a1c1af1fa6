"""Sequential design of experiments: a response surface of any simulator from few runs."""
