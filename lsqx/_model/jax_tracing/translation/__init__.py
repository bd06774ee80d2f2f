"""From a jaxpr to a record."""
