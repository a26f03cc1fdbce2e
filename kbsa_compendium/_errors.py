class CompendiumError(Exception):
    """An error that the user can correct. The command line shows its message with no traceback."""
