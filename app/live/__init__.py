"""The live link: the MQTT connection, topic rules, and a simulated plant that stands in for a real one."""
