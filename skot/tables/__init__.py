"""Tables as people hold them: reading their columns, giving rows coordinates, and writing rows back."""
