// Following a job to its answer.
import { Refusal } from "./api.js";
import { address, h, put } from "./dom.js";
import { button } from "./forms.js";
import { problem, row, stack } from "./layout.js";

/** Shows the job's progress in `slot`, and comes to its result. Throws if it fails or is cancelled. */
export async function follow(api, slot, job, doing) {
  const [bar, stage] = [h("progress", { "aria-label": doing }), h("span", { class: "muted" })];
  const cancel = button("Cancel", () => api.delete(`/jobs/${job.id}`), "link");
  if (!job.ended_at)
    put(
      slot,
      h("div", { class: "working" }, row(h("strong", { role: "status" }, doing), stage, cancel), bar),
    );
  try {
    while (!job.ended_at) {
      put(stage, job.status === "queued" ? "Waiting for a worker" : job.stage);
      if (job.progress > 0) bar.value = job.progress;
      job = await api.job(job.id, 1);
    }
  } finally {
    put(slot);
  }
  if (job.status === "cancelled") throw new Error("The job was cancelled.");
  if (job.error) throw new Refusal(job.error);
  return job.result;
}

/** An element that shows the job's progress, and then what `draw` makes of its result. */
export function answer(api, job, doing, draw) {
  const slot = stack();
  follow(api, slot, job, doing)
    .then((result) => draw(result, job))
    .catch(problem)
    .then((content) => put(slot, content));
  return slot;
}

/** The job that the address names if it is of this kind, or else the latest that is. */
export async function askedOrLatest(api, params, kind) {
  const asked = params.has("job") && (await api.job(params.get("job")));
  return asked?.kind === kind ? asked : api.latest(kind);
}

/** Puts the job into the address, so that it can be reloaded and passed on. */
export function remember(api, page, job) {
  history.replaceState(null, "", address(page, api.twin, { job: job.id }));
  return job;
}

export const csvButton = (api, id, table, label = "Download CSV") =>
  button(label, () => api.download(`/jobs/${id}/result.csv`, { table }, `${api.twin}-${table}.csv`), "link");
