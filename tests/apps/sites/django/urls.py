from django.conf import settings
from django.contrib import admin
from django.contrib.admin.views.decorators import staff_member_required
from django.http import HttpResponse
from django.shortcuts import render
from django.urls import path
from django.views.decorators.cache import cache_control
from django.views.static import serve
from notes.models import Note


@cache_control(max_age=300)
def greeting(request):
    return render(request, "greeting.html")


def note(request, title):
    return render(request, "note.html", {"note": Note.objects.get(title=title)})


urlpatterns = [
    path("", greeting),
    path("notes/<title>/", note),
    path("media/<path:path>", staff_member_required(serve), {"document_root": settings.MEDIA_ROOT}),
    path("favicon.ico", lambda request: HttpResponse(status=204)),
    path("admin/", admin.site.urls),
]
