"""The jaxfish command."""
