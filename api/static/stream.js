// A job's server-sent events. EventSource cannot send the API key, so they are read through fetch.

import { jobPath, repeat, request } from "./api.js";

const RETRY_SECONDS = 1;

// Calls `handlers.progress` with each report, once, and `handlers.end` with the ended job.
export function follow(id, signal, handlers) {
  let lastId = "0";

  async function read(until) {
    const headers = { "Last-Event-ID": lastId };
    const response = await request(`${jobPath(id)}/events`, { headers, signal: until });
    for await (const event of eventsOf(response)) {
      lastId = event.id;
      handlers[event.event]?.(JSON.parse(event.data));
      if (event.event === "end") return true;
    }
    return false;
  }

  // A browser has six connections to a host for all its tabs, so a hidden tab lets go of its own.
  async function readWhileVisible() {
    const attempt = new AbortController();
    const letGo = () => document.hidden && attempt.abort();
    document.addEventListener("visibilitychange", letGo, { signal: attempt.signal });
    try {
      return await read(AbortSignal.any([signal, attempt.signal]));
    } finally {
      attempt.abort();
    }
  }

  return repeat(RETRY_SECONDS, signal, readWhileVisible, handlers.refusal);
}

async function* eventsOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (;;) {
    const { value, done } = await reader.read().catch(() => ({ done: true }));
    if (done) return;
    const blocks = (pending + value).split("\n\n");
    pending = blocks.pop();
    for (const block of blocks) {
      const fields = block.split("\n").map((line) => line.split(/: (.*)/s, 2));
      const event = Object.fromEntries(fields);
      if (event.data) yield event;
    }
  }
}
