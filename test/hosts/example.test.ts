// examples/browser, as `npm run example` serves it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { chromium } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { root } from '../helpers.js';
import { installed } from './site.js';

test.skipIf(!installed('chromium'))(
  'the example classifies and searches as you type',
  { timeout: 600_000 },
  async () => {
    const env = { ...process.env, PORT: '0' };
    const server = spawn(process.execPath, ['scripts/serve-example.js'], {
      cwd: root,
      env,
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    onTestFinished(() => void server.kill());
    const [line] = await once(createInterface(server.stdout), 'line');
    const browser = await chromium.launch({ executablePath: installed('chromium') });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const problems = [];
    page.on('console', (message) => problems.push(message.text()));
    page.on('pageerror', (error) => problems.push(error.message));
    await page.goto(line.replace('Open ', ''));

    await page.fill('#message', '');
    await page.locator('#message').pressSequentially('my card has still not arrived <b>');
    const first = (list) => () => page.locator(`#${list} li span`).first().textContent();
    await expect.poll(first('intents'), { timeout: 60_000 }).toBe('card arrival');
    await expect
      .poll(first('similar'), { timeout: 60_000 })
      .toMatch(/card.*(arrive|receive|deliver|come|here)|(receive|wait).*card/i);
    expect(await page.locator('#similar-status').textContent()).toMatch(/^A model of [\d.]+ MB answered in/);
    expect(problems).toEqual([]);
  },
);
