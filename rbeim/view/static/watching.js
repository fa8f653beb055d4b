// A note when the model's file is no longer the one that the server has loaded.

import { byId, call } from "./common.js";

const PERIOD_MILLISECONDS = 2000;
const CHANGES = { replaced: "has been replaced", gone: "has been moved or deleted" };

export function watchFile(name) {
  let [state, failure] = [null, ""];
  const show = () => {
    byId("file-note").hidden = !CHANGES[state];
    byId("file-text").textContent = `${name} ${CHANGES[state]}. This page still shows the earlier model. ${failure}`;
    byId("reload").hidden = state !== "replaced";
  };
  const look = async () => {
    ({ state } = await call("file").catch(() => ({ state })));
    if (state !== "replaced") failure = "";
    show();
    if (state) setTimeout(look, PERIOD_MILLISECONDS);
  };
  byId("reload").addEventListener("click", async () => {
    byId("reload").disabled = true;
    try {
      await call("reload", {});
      location.reload();
    } catch (error) {
      [failure, byId("reload").disabled] = [`The new one does not load: ${error.message}`, false];
      show();
    }
  });
  look();
}
