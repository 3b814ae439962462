// Finds the browser: $CHROMIUM, or a usual name on PATH. Importing or running this file fails when there is none.

import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

const folders = process.env.PATH.split(delimiter);
const candidates = [
  process.env.CHROMIUM ?? '',
  ...['chromium', 'chromium-browser', 'google-chrome'].flatMap((name) => folders.map((folder) => join(folder, name))),
  '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome',
];

export const executablePath = candidates.find(existsSync);
if (!executablePath) throw new Error('Chromium is not on PATH: install it, or set CHROMIUM to its executable');
