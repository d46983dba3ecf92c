// Uploads a file with tus-js-client, which retries by itself, and prints the upload's URL.

const fs = require("node:fs");
const tus = require("tus-js-client");

const [endpoint, token, path] = process.argv.slice(2);
const upload = new tus.Upload(fs.createReadStream(path), {
  endpoint,
  headers: { Authorization: `Bearer ${token}` },
  metadata: { filename: "video.mp4" },
  retryDelays: Array(100).fill(300),
  onSuccess: () => console.log(upload.url),
  onError(error) {
    console.error(error);
    process.exit(1);
  },
});
upload.start();
