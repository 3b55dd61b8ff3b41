"""Routes and fibre networks, read from the files in which they are published. Imports no JAX."""
