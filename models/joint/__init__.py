"""Models that are fitted once and provide several laws."""
