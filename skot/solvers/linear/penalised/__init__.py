"""Transport with a penalty on the plan, which brings in classes, neighbours or a smooth map."""
