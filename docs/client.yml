# For openapi-python-client, which would leave out the routes that send or return XML.
content_type_overrides:
  application/xml: application/octet-stream
  application/graphml+xml: application/octet-stream
post_hooks: []
