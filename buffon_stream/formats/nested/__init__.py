"""Fields inside the objects of JSON and the structs of Arrow."""
