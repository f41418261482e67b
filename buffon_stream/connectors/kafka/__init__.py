"""Tables and outputs in Kafka topics."""
