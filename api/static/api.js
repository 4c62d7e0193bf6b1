// Requests to the service. Paths are relative, so the page also works under a proxy's prefix.

const KEY_ITEM = "partita-api-key";

// Announces "online", "offline" and "unauthorized".
export const connection = new EventTarget();

export class ServiceError extends Error {
  // The status is 0 if there was no answer.
  constructor(status, message, where = null) {
    super(message);
    Object.assign(this, { status, where });
  }

  get mayPass() {
    return this.status === 0 || this.status >= 500;
  }
}

export const apiKey = {
  get: () => sessionStorage.getItem(KEY_ITEM),
  set: (key) => sessionStorage.setItem(KEY_ITEM, key),
  forget: () => sessionStorage.removeItem(KEY_ITEM),
};

export function authorization(key) {
  // A header holds bytes, and the service compares those of UTF-8.
  const bytes = new TextEncoder().encode(key ?? "");
  return key ? { Authorization: `Bearer ${String.fromCharCode(...bytes)}` } : {};
}

export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;

export async function request(path, { headers, ...options } = {}) {
  let response;
  try {
    headers = { ...authorization(apiKey.get()), ...headers };
    response = await fetch(path, { ...options, headers, cache: "no-store" });
  } catch {
    options.signal?.throwIfAborted();
    connection.dispatchEvent(new Event("offline"));
    throw new ServiceError(0, "The service does not answer.");
  }
  connection.dispatchEvent(new Event("online"));
  if (response.ok) return response;
  if (response.status === 401) connection.dispatchEvent(new Event("unauthorized"));
  // A proxy's refusal is not in the service's form.
  const fault = (await response.json().catch(() => null))?.error;
  const message = fault?.message ?? `The service answered ${response.status}.`;
  throw new ServiceError(response.status, message, fault?.where);
}

export const json = async (path, options) => (await request(path, options)).json();

// Calls `step` until it returns true or the signal aborts, and rests while the tab is hidden.
// A refusal goes to `onRefusal` and ends it. Any other failure is tried again.
export async function repeat(seconds, signal, step, onRefusal) {
  while (!signal.aborted) {
    try {
      if (await step()) return;
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof ServiceError && !error.mayPass) return onRefusal?.(error);
      if (!(error instanceof ServiceError) && error.name !== "AbortError") reportError(error);
    }
    await new Promise((resume) => setTimeout(resume, 1000 * seconds));
    while (document.hidden) {
      await new Promise((resume) => {
        document.addEventListener("visibilitychange", resume, { once: true });
      });
    }
  }
}
