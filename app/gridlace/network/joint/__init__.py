"""A network of feeders as one tree, in memory and time that grow in step with its size."""
