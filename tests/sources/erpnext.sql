-- The columns that the recipe reads, with an order for each way that one can go.
CREATE TABLE `tabSales Order` (name text, status text, per_delivered decimal(21, 9), docstatus int,
  customer text DEFAULT 'Acme', transaction_date date DEFAULT '2026-01-05', delivery_date date DEFAULT '2026-01-20',
  skip_delivery_note int DEFAULT 0, modified datetime(6) DEFAULT now());
INSERT INTO `tabSales Order` (name, status, per_delivered, docstatus) VALUES ('noted', 'Completed', 100, 1),
  ('invoiced', 'Completed', 100, 1), ('partly', 'To Deliver', 50, 1), ('dropped', 'Completed', 100, 1),
  ('closed', 'Closed', 0, 1), ('draft', 'Draft', 0, 0), ('held', 'On Hold', 0, 1);
CREATE TABLE `tabSales Order Item` AS
  SELECT name AS parent, docstatus, 1 AS idx, 'Bolt' AS item_code, 4.000 AS stock_qty FROM `tabSales Order`;
CREATE TABLE `tabDelivery Note` (name text, posting_date date, is_return int, docstatus int, modified datetime);
INSERT INTO `tabDelivery Note` VALUES ('1', '2026-01-08', 0, 1, now()), ('2', '2026-01-15', 1, 1, now());
CREATE TABLE `tabDelivery Note Item` (parent text, against_sales_order text);
INSERT INTO `tabDelivery Note Item` VALUES ('1', 'noted'), ('2', 'noted'), ('1', 'partly');
CREATE TABLE `tabSales Invoice` AS SELECT *, 1 AS update_stock FROM `tabDelivery Note`;
CREATE TABLE `tabSales Invoice Item` AS SELECT '1' AS parent, 'invoiced' AS sales_order;
CREATE TABLE tabItem AS SELECT 'Bolt' AS name, 3 AS lead_time_days, 1 AS is_stock_item, 0 AS disabled;
CREATE TABLE tabBin AS SELECT 'Bolt' AS item_code, 5 AS actual_qty UNION SELECT 'Bolt', 6;
CREATE TABLE `tabPurchase Order` AS SELECT 'P' AS name, 1 AS docstatus, 'To Receive' AS status;
CREATE TABLE `tabPurchase Order Item` AS SELECT 'P' AS parent, 'Bolt' AS item_code, 3 AS qty, 1 AS received_qty,
  12 AS conversion_factor, DATE '2026-02-01' AS schedule_date, 0 AS delivered_by_supplier
