"""Problems whose answer is a formula."""
