// A token's holder, who signs and verifies with the reference library of Standard Webhooks.

import { Webhook } from 'standardwebhooks';

import { serve } from './control.js';

serve({
  /** The three headers, dated `offset` seconds from now. */
  sign({ secret, id, offset, body }) {
    const seconds = Math.floor(Date.now() / 1000) + offset;
    const signature = new Webhook(secret).sign(id, new Date(seconds * 1000), body);
    return { 'webhook-id': id, 'webhook-timestamp': String(seconds), 'webhook-signature': signature };
  },
  verify({ secret, headers, body }) {
    try {
      return { payload: new Webhook(secret).verify(body, headers) };
    } catch (error) {
      return { error: error.message };
    }
  },
});
