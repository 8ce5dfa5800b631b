"""GeoJSON polygons as regions. Imported only by a query that has one."""
