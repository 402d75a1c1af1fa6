"""A twin's job shop: its versions, shop-floor reports, simulations and fleet sizing."""
