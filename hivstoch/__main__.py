"""`python -m hivstoch` is the same as `hivstoch`."""

from hivstoch.cli.main import main

main()
