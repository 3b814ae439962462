// How a Rust test steers a peer: it posts a JSON object to /<command> and gets the result as JSON.

import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

/** Serves `commands` on the port in the first argument, until standard input ends, as it does when the test dies. */
export function serve(commands, cleanUp = () => {}) {
  createServer(async (request, response) => {
    try {
      const result = await commands[request.url.slice(1)](await json(request));
      response.end(JSON.stringify(result ?? null));
    } catch (error) {
      response.writeHead(500).end(error.stack);
    }
  }).listen(Number(process.argv[2]), '127.0.0.1', () => console.log('ready'));

  process.stdin.resume().on('end', async () => {
    setTimeout(() => process.exit(1), 10_000);
    await cleanUp();
    process.exit(0);
  });
}
