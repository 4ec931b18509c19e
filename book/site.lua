-- Splits the book at its "page" divs and writes site/, one page for each source file, and then those of
-- the manual.

local folder = pandoc.path.directory(PANDOC_SCRIPT_FILE)
local template = pandoc.template.compile(assert(io.open(folder .. "/page.html")):read("a"))

local function html(inlines) return pandoc.write(pandoc.Pandoc { pandoc.Plain(inlines) }, "html5") end

-- Each page of the manual is read alone, since its headings may have the same names as another's.
local function manual_page(source)
  local markdown = assert(io.open(source)):read("a")
  local blocks = pandoc.read(markdown, markdown:match("from: (%S+)")).blocks:walk { Table = function(tbl)
    for index, spec in ipairs(tbl.colspecs) do tbl.colspecs[index] = { spec[1] } end
    return pandoc.Div(tbl, { class = "table-scroll", tabindex = "0" })
  end }
  return { path = source:gsub("md$", "html"), manual = true, blocks = blocks, title = blocks[1].content }
end

function Pandoc(doc)
  local pages, home = pandoc.List(), {}
  for _, block in ipairs(doc.blocks) do
    if block.t == "Div" and block.classes:includes("page") then
      pages:insert { path = block.attributes.path, appendix = block.classes:includes("appendix"), blocks = pandoc.Blocks {} }
    else
      pages[#pages].blocks:insert(block)
    end
  end
  for _, page in ipairs(pages) do
    local function note(element) home[element.identifier] = page.path end
    page.blocks:walk { Header = note, Figure = note, Table = note, Div = note, Span = note }
    page.title = page.blocks[1].content
  end

  for source in pandoc.utils.stringify(doc.meta.manual):gmatch("%S+") do pages:insert(manual_page(source)) end

  for index, page in ipairs(pages) do
    local root = page.path:gsub("[^/]+/", "../"):gsub("[^/]+$", "")
    local function entry(other)
      return other and { href = root .. other.path, title = html(other.title), current = other == page }
    end
    local blocks = page.blocks:walk {
      Image = function(image) image.src = image.src:gsub("^figures/", root .. "figures/"); return image end,
      Link = function(link)
        local path = home[link.target:match("^#(.+)")]
        if path and path ~= page.path and not page.manual then link.target = root .. path .. link.target end
        return link
      end,
    }
    local sections = pandoc.structure.table_of_contents(pandoc.Pandoc { table.unpack(blocks, 2) }, { toc_depth = 2 })
    local variables = {
      root = root,
      css = { root .. "book/typography.css", root .. "book/layout.css" },
      chapters = pages:filter(function(other) return not (other.appendix or other.manual) end):map(entry),
      manual = pages:filter(function(other) return other.manual end):map(entry),
      appendices = pages:filter(function(other) return other.appendix end):map(entry),
      sections = #sections.content > 0 and pandoc.write(pandoc.Pandoc { sections }, "html5", { html_math_method = "mathml" }),
      previous = entry(pages[index - 1]),
      next = entry(pages[index + 1]),
      cover = index == 1,
      pagetitle = html { pandoc.Str(pandoc.utils.stringify(page.title) .. " – " .. pandoc.utils.stringify(doc.meta.title)) },
    }
    local options = { template = template, variables = variables, html_math_method = "mathml", wrap_text = "none" }
    pandoc.system.make_directory(pandoc.path.directory("site/" .. page.path), true)
    local file = assert(io.open("site/" .. page.path, "w"))
    file:write(pandoc.write(pandoc.Pandoc(blocks, doc.meta), "html5", options))
    file:close()
  end
  return pandoc.Pandoc {}
end
