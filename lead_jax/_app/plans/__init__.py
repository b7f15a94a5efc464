"""`--plan`: at a site, as a rehearsal, or as a dry run, and the files that come of it."""
