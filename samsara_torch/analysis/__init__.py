"""From weighted draws to answers: diagnostics, catalogues, plots and the dashboard."""
