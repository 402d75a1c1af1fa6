// Without `validatorUrl: null`, Swagger UI would show the document's address to a validator on the internet.
window.SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#reference",
  deepLinking: true,
  defaultModelsExpandDepth: 0,
  validatorUrl: null,
});
