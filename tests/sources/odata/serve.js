// Serves services.cds on loopback, under /odata/v4 and /odata/v2, in pages of two.
const cds = require("@sap/cds");
const version2 = require("@cap-js-community/odata-v2-adapter");
const app = require("express")();
const port = Number(process.argv[2]);

(async () => {
  app.use((request, _, next) => {
    request.url = request.originalUrl = request.url.replace(";v=0002", ""); // SAP's way to name a version
    next();
  });
  app.use(version2({ target: `http://127.0.0.1:${port}` }));
  const model = await cds.load("services.cds");
  cds.model = cds.compile.for.nodejs(model);
  await cds.deploy(model).to(await cds.connect.to("db"));
  await cds.serve("all").from(model).in(app);
  await cds.emit("served", cds.services);
  const server = app.listen(port, "127.0.0.1", () => cds.emit("listening", { server, url: `http://127.0.0.1:${port}` }));
})();
