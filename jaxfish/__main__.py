"""`python -m jaxfish` is the jaxfish command."""

from jaxfish.cli.app import main

main()
