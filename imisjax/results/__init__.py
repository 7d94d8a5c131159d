"""Results: modes, diagnostics, files and plots. Nothing here knows how they were made."""
