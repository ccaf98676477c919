"""The Python interface. `bigms` itself exports its public names."""
