// Calls the REST API for one visit to one page. Leaving the page ends its requests, but not its jobs.

const STORED_KEY = "ordertwin.key";
export const apiKey = {
  get: () => sessionStorage.getItem(STORED_KEY) ?? localStorage.getItem(STORED_KEY),
  set: (key, lasting) => (lasting ? localStorage : sessionStorage).setItem(STORED_KEY, key),
  forget: () => [sessionStorage, localStorage].forEach((storage) => storage.removeItem(STORED_KEY)),
};

/** A problem document, as an error. */
export class Refusal extends Error {
  constructor({ detail, status, columns }) {
    super(detail);
    Object.assign(this, { status, columns });
  }
}

export class Api {
  constructor(twin, signal, onLocked) {
    Object.assign(this, { twin, signal, onLocked });
  }

  of(twin) {
    return new Api(twin, this.signal, this.onLocked);
  }

  /** A path that starts with a slash is under /v1, and any other under the twin. A file or form goes as it is. */
  async send(method, path, { query = {}, body } = {}) {
    const given = new URLSearchParams(
      Object.entries(query).filter(([, value]) => value != null && value !== ""),
    );
    const url = `${path.startsWith("/") ? `v1${path}` : `v1/twins/${this.twin}/${path}`}?${given}`;
    const isForm = body instanceof FormData;
    const isFile = isForm || body instanceof Blob;
    const headers = apiKey.get() ? { Authorization: `Bearer ${apiKey.get()}` } : {};
    if (body && !isForm) headers["Content-Type"] = isFile ? "application/octet-stream" : "application/json";
    const request = { method, headers, body: isFile ? body : JSON.stringify(body), signal: this.signal };
    const response = await fetch(url, request).catch(() => {
      this.signal.throwIfAborted();
      throw new Error("Ordertwin does not answer. Check that it is running, and your connection.");
    });
    if (response.ok) return response;
    if (response.status === 401) this.onLocked();
    const vague = { status: response.status, detail: `The server answered with status ${response.status}` };
    throw new Refusal({ ...vague, ...(await response.json().catch(() => ({}))) });
  }

  get = async (path, query) => (await this.send("GET", path, { query })).json();
  post = async (path, body, query) => (await this.send("POST", path, { body, query })).json();
  put = async (path, body) => (await this.send("PUT", path, { body })).json();
  delete = async (path) => (await this.send("DELETE", path)).json();

  /** Null where there is no such thing yet. */
  find(path) {
    return this.get(path).catch((error) =>
      [404, 409].includes(error.status) ? null : Promise.reject(error),
    );
  }

  async all(path, member) {
    const rows = [];
    let cursor = null;
    do {
      const page = await this.get(path, { cursor, limit: 1000 });
      rows.push(...page[member]);
      cursor = page.next_cursor;
    } while (cursor);
    return rows;
  }

  /** The newest job of a kind that has an answer, or may yet have one. */
  async latest(kind) {
    const { jobs } = await this.get("jobs", { kind, limit: 20 });
    const job = jobs.find(({ status }) => !["failed", "cancelled"].includes(status));
    return job ? this.job(job.id) : null;
  }

  job(id, wait) {
    return this.get(`/jobs/${encodeURIComponent(id)}`, { wait });
  }

  /** A plain link could not carry the key. */
  async download(path, query, filename) {
    const file = await (await this.send("GET", path, { query })).blob();
    const link = Object.assign(document.createElement("a"), {
      href: URL.createObjectURL(file),
      download: filename,
    });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }
}
