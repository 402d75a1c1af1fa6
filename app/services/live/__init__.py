"""The live link: topic rules, MQTT messages and dead letters."""
