"""Verifies one delivery with the Standard Webhooks library, and prints its type."""

import sys

from standardwebhooks import Webhook

secret, *fields, body = sys.argv[1:]
headers = dict(zip(["webhook-id", "webhook-timestamp", "webhook-signature"], fields, strict=True))
print(Webhook(secret).verify(bytes.fromhex(body), headers)["type"])
