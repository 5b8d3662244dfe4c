"""Running a study through files: cards, proposals, signed parcels and the analyst's end."""
