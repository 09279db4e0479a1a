"""Opening, exporting, batches and recovery, as the window offers them."""
