-- The columns that the recipe reads, with an order for each way that one can go.
CREATE TABLE res_partner AS SELECT 1 AS id, NULL AS ref, 'Acme' AS name;
CREATE TABLE stock_location (id, usage) AS VALUES (1, 'internal'), (2, 'customer'), (3, 'supplier');
CREATE TABLE uom_uom (id, factor) AS VALUES (1, 1), (2, 1 / 12.0);
CREATE TABLE product_template AS SELECT 1 AS id, 1 AS uom_id, 'product' AS type;
CREATE TABLE product_product AS SELECT 1 AS id, 1 AS product_tmpl_id, 'Bolt' AS default_code, true AS active;
CREATE TABLE product_supplierinfo AS SELECT 1 AS product_tmpl_id, 5 AS delay;
CREATE TABLE stock_quant (product_id, location_id, quantity) AS VALUES (1, 1, 30), (1, 2, 500);
CREATE TABLE sale_order AS SELECT n AS id, 'S' || n AS name, 1 AS partner_id, NULL::timestamp AS commitment_date,
  (ARRAY['sale', 'sale', 'cancel', 'draft'])[n] AS state, '2026-01-05 09:00'::timestamp AS date_order,
  now()::timestamp AS write_date FROM generate_series(1, 4) n;
CREATE TABLE sale_order_line AS SELECT id, id AS order_id, 1 AS product_id, 2 AS product_uom,
  2 AS product_uom_qty FROM sale_order;
CREATE TABLE stock_move AS SELECT *, 1 AS product_id, 12 AS product_qty, now()::timestamp AS write_date FROM (VALUES
  (1, 'done', 1, 2, '2026-01-06 09:00'::timestamp), (1, 'done', 1, 2, '2026-01-07 09:00'),
  (1, 'assigned', 2, 1, '2026-01-09 09:00'), (2, 'done', 1, 2, '2026-01-06 09:00'),
  (2, 'confirmed', 1, 2, '2026-01-20 09:00'), (3, 'cancel', 1, 2, '2026-01-06 09:00'),
  (NULL, 'assigned', 3, 1, '2026-02-01 09:00')) m (sale_line_id, state, location_id, location_dest_id, date)
