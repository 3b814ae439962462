// The walker's HTTP proxy. It can repeat a form, and then drops all but the last answer as a double click does.

import { once } from 'node:events';
import { createServer, request as send } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const BETWEEN_CLICKS_MS = 100;

export async function forward(request, body) {
  const { port, pathname, search } = new URL(request.url);
  const { method, headers } = request;
  const sent = send({ host: '127.0.0.1', port, path: pathname + search, method, headers, agent: false }).end(body);
  const [response] = await once(sent, 'response');
  return { status: response.statusCode, headers: response.headers, body: await buffer(response) };
}

/** Two at once, so that one arrives while the other is being handled, and a third when both have been answered. */
async function repeat(request, body) {
  const overlapping = await Promise.all([forward(request, body), forward(request, body)]);
  await sleep(BETWEEN_CLICKS_MS);
  return [...overlapping, await forward(request, body)];
}

/** `ports` are those that the browser may reach. `posts` gains the answers to each POST. */
export async function startRelay(ports) {
  const relay = { repeats: false, posts: [], hasPosted: false };
  const server = createServer(async (request, response) => {
    try {
      if (!ports.includes(Number(new URL(request.url).port))) throw new Error('not a server of this test');
      const body = await buffer(request);
      const isPost = request.method === 'POST';
      relay.hasPosted ||= isPost;
      const answers = isPost && relay.repeats ? await repeat(request, body) : [await forward(request, body)];
      if (isPost) relay.posts.push(answers);
      const last = answers.at(-1);
      // A page that goes on by itself is held, so that it is checked like any other.
      delete last.headers.refresh;
      if (request.url.endsWith('/assets/form-post.js')) last.body = Buffer.alloc(last.body.length, ' ');
      response.writeHead(last.status, last.headers).end(last.body);
    } catch {
      response.destroy();
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  relay.url = `http://127.0.0.1:${server.address().port}`;
  return relay;
}
