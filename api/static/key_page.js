// Asks for the API key.

import { apiKey, authorization, request } from "./api.js";
import { html, replace } from "./dom.js";
import { faultNotice, field } from "./widgets.js";

export function keyPage(onAccepted) {
  const input = html("input", { type: "password", required: true, autocomplete: "off" });
  const fault = html("div", { role: "alert" });

  async function onsubmit(event) {
    event.preventDefault();
    const key = input.value.trim();
    try {
      await request("v1/cluster", { headers: authorization(key) });
    } catch (error) {
      replace(fault, faultNotice(error.status === 401 ? { message: "That key is wrong." } : error));
      input.select();
      return;
    }
    apiKey.set(key);
    onAccepted();
  }

  return html(
    "form",
    { class: "card key stack", onsubmit },
    html("h1", {}, "This service needs a key"),
    field("API key", input, "The service’s PARTITA_API_KEY. It is kept until this tab closes."),
    fault,
    html("button", { class: "primary" }, "Continue"),
  );
}
