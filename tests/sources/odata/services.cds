// The entities that the recipes read, under the names that SAP and Microsoft give them.

@path: 'API_SALES_ORDER_SRV' @requires: 'authenticated-user'
service Sales {
  entity A_SalesOrder {
    key SalesOrder: String; SalesOrderType: String; SoldToParty: String;
    CreationDate: Date; RequestedDeliveryDate: Date;
    OverallTotalDeliveryStatus: String; OverallSDDocumentRejectionSts: String;
  }
  entity A_SalesOrderItem {
    key ID: UUID; SalesOrder: String; Material: String; RequestedQuantity: Decimal(15, 3);
    SalesDocumentRjcnReason: String;
  }
}

@path: 'API_OUTBOUND_DELIVERY_SRV' @requires: 'authenticated-user'
service Deliveries {
  entity A_OutbDeliveryHeader {
    key ID: UUID; ActualGoodsMovementDate: Date;
    to_DeliveryDocumentItem: Composition of many { key ID: UUID; ReferenceSDDocument: String }
  }
}

@path: 'central' @requires: 'authenticated-user'
service Central {
  entity salesOrders {
    key number: String; customerNumber: String; orderDate: Date; requestedDeliveryDate: Date; fullyShipped: Boolean;
    salesOrderLines: Composition of many { key ID: UUID; lineType: String; lineObjectNumber: String; quantity: Decimal }
  }
  entity salesShipments { key ID: UUID; orderNumber: String; customerNumber: String; invoiceDate: Date; postingDate: Date }
  entity items { key number: String; type: String; inventory: Decimal }
}

@path: 'shop' @requires: 'authenticated-user'
service Shop {
  entity Orders {
    key OrderNo: String; OrderedAt: Timestamp; ShippedAt: DateTime; DueDate: Date;
    Items: Composition of many { key Position: Integer; Product: String; Quantity: Decimal(9, 2) }
  }
  entity Sales {
    key ID: UUID; OrderNo: String; OrderedAt: Timestamp; ShippedAt: Timestamp;
    TwinDay: Date; TwinTime: DateTime; TwinChance: Decimal(3, 2); DueDate: Date;
    @odata.etag @cds.on.insert: $now @cds.on.update: $now Touched: Timestamp;
  }
}
