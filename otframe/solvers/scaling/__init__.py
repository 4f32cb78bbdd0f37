"""The accelerated scaling iteration that every entropic solver shares."""
