"""What each tab of a run's page shows, as values for its template."""
