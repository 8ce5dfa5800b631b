"""The read-only HTTP side: health, metrics, queries and the map. Imported only with --http."""
