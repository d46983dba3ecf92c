"""Uploads a file with tuspy, which retries by itself, and prints the upload's URL."""

import sys

from tusclient.client import TusClient

endpoint, token, path = sys.argv[1:]
client = TusClient(endpoint, headers={"Authorization": f"Bearer {token}"})
uploader = client.uploader(path, chunk_size=20 << 20, retries=100, retry_delay=1, metadata={"filename": "video.mp4"})
uploader.upload()
print(uploader.url)
