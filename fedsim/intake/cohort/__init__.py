"""From a site's records to the arrays that every model uses."""
