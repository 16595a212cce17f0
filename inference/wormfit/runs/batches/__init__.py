"""Many sites, each fitted on its own, and the questions that are later asked of them."""
