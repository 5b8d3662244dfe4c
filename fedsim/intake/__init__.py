"""From a site's table to its cohort: reading, mending, checking and encoding, all at the site."""
